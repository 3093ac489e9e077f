"""The iterations. They see the operators of an observation, and never a link."""
