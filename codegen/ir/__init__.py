"""The intermediate representation (IR) that every controller is lowered to."""
