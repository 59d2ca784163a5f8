"""The default's process, given a history: where it stands, how likely each event was, and streams that go on."""
