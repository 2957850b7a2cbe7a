"""The sections of the page. Each turns an Analysis into pieces."""
