"""What runs underneath every method."""
