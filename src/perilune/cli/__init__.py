"""The command line: it turns flags and study files into settings, and prints results."""
