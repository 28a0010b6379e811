"""What an effect means for one person."""
