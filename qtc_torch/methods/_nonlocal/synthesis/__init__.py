"""Making up what no frame shows: continuing edges, and copying patches from elsewhere."""
