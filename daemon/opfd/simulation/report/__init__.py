"""A run as people and programs read it: on the terminal, as a web page, and as CSV or JSON."""
