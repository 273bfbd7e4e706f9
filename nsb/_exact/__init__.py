"""Problems whose bridge is known, and the score of a model against such a bridge."""
