"""Results for people: words, tables and the HTML report."""
