"""The formats of the files and text that users give, and of the files that zedloop writes."""
