"""Standing orders, the owner's and the organiser's: get whatever is published under a prefix."""
