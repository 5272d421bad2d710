"""What the policies that go by mean contact rates share: renewal, placement and the choice of relays."""
