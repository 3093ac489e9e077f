"""Every picture. No part below this one draws."""
