"""How resamples are drawn and read, and when they cannot be trusted."""
