"""The term protocol, the terms with a direct prox, and the rules that combine them."""
