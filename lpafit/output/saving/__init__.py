"""What a saved result holds, and how one of an earlier version is brought up to date."""
