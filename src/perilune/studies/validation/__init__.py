"""Recomputes the published figures of the five papers. One module holds each paper's checks."""
