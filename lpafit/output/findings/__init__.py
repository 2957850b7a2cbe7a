"""What an analysis found, in words: the answer, and the reasons to distrust it."""
