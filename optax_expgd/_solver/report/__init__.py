"""Results as people read them: as text, and as HTML in a notebook."""
