"""The summaries, as text and as HTML."""
