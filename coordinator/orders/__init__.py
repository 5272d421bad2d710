"""Telling devices what the policy chose: seed orders and relay orders."""
