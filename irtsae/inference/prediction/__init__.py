"""What a fit says of single students, and of data that it has not seen.

`plausible` draws the tested students' abilities, `replicates` draws new responses for them, and
`pointwise` gives their log-likelihoods. `new_areas` predicts the means of areas outside the fit.
New students take three steps: `new_students` reads and locates them, `student_priors` gives each a
distribution of ability, and `scoring` updates it with their responses.
"""
