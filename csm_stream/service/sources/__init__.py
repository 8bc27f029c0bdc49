"""Where the long-running loop gets its rows."""
