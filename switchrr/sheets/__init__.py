"""Where the counts are in a reviewer's extraction sheet, or in a Cochrane export."""
