"""What a user's columns hold: numbers, labels or counts, and which label means what."""
