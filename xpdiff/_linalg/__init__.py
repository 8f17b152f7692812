"""Operators that know their structure, and solves with them. Nothing here knows of terms."""
