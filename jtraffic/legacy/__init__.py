"""Retired kinds, which only old model files hold. No fit makes them, and only `storage` loads them."""
