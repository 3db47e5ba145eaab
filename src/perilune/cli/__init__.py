"""Flags and study files to settings; progress; exit codes. No physics."""
