"""An HTML page: its blocks, its template and its scripts."""
