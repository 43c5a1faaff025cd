"""The posterior mode by expectation conditional maximisation (Li and McCormick 2019)."""
