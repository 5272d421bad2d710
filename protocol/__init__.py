"""What two machines must agree on: messages, manifests and identities. No I/O."""
