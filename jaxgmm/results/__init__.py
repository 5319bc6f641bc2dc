"""What the user gets back: labelled results, summaries and plots."""
