"""Chunked execution, results and run folders."""
