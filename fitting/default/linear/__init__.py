"""The simplest structures that the default tries: tables over a pole bank, fitted through the closed forms."""
