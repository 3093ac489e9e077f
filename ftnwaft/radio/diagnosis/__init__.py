"""What was corrected, and why a recording gave no payload."""
