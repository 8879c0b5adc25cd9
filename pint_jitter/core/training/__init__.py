"""From profiles to a validated shape model. `steps` reads as the list in docs/method.md."""
