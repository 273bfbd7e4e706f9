"""Problems and priors from frames and files, read as the command reads them."""
