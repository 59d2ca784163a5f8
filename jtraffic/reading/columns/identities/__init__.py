"""Columns that say whose an event is, or what it is for: clients, keys and the blocks of prompts."""
