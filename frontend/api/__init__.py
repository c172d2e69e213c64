"""The verbs that Python callers and the command line share."""
