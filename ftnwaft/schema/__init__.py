"""What settings there are: their ranges, their groups and their files. Nothing here imports torch."""
