"""How accurate and how stable each method for gain-scheduled models is, in open loop."""
