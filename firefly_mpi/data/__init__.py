"""From users' files to the segments that the likelihood sees."""
