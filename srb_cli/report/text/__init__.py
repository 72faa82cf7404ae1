"""What each result says on a page, in whichever format."""
