"""The command line: thin calls into the API."""
