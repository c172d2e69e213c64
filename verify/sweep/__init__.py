"""The nominal code, judged against plants and timing that are not nominal."""
