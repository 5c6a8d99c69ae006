"""The best policy for a protocol with choices: a Markov decision process on a grid of ages."""
