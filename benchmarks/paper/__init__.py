"""The experiments of Ogawa and Sugasawa, one command each."""
