"""The kinds of evidence against a unit. ``protocol`` states what one is, and ``kinds`` lists them."""
