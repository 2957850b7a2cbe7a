"""From a file to a table whose cells have no meaning yet."""
