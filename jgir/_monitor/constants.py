"""The numbers that decide a diagnosis, besides the monitor's own thresholds, and their reasons."""

CLEAR_LEAD = 6.0
"""A lead in h of this much is a likelihood ratio of 20. With less, both explanations are told."""
ONSET_DROP = 7.35
"""Onsets whose h is within this of the best form a 95% set (Siegmund's likelihood-ratio set)."""
CHANCE = 1e-4
"""What a right model shows less often than this in one try is not put down to luck."""
GAUSSIAN_TAIL = 1e-7
"""About what a threshold allows one trial. One that is higher shows how far h is inflated."""
OUTLIER = 4.0
"""Sums take an error only up to this many standard deviations, so that a spike is nothing else."""
VARIANCE_FACTOR = 3.0
"""The noise of a real plant changes by itself, so a variance must change by more to count."""
MOST_CORRELATION = 0.4
"""Errors that are more correlated than this follow a pattern, and are not noise."""
LEAST_GAIN = 1.15
"""A gain within this factor of 1 is within what the model of a real plant gets wrong."""
NEAR = 2.0
"""Sizes and statistics within this factor are alike: noise and a rough model move them so far."""
FAR = 10.0
"""An order of magnitude: what is that many times larger is out of all proportion."""
FEWEST_ROWS = 20
"""Fewer rows give a variance only to within a third, so they show neither health nor a kind."""
LONGEST_IMPULSE = 5
"""A glitch of up to this many rows is one impulse. Any values at all would fit a longer one."""
TOGETHER = 10
"""A weak fault is dated to about this many rows, so faults that close may have one cause."""
FEW = 3
"""The fewest that make a pattern: spikes, periods of a sine, or columns that go wrong together.
The slow tests may alarm as many windows after the onset, which is sought that far back."""
MOST_FAULTS = 6
"""More causes than this in one window explain nothing, nor does leaving out more columns."""
SPANS = (1, 4, 16)
"""The rows over which a deviation is taken: a spike, a burst, and a lasting change."""
MEMORY = {"ramp": 100, "gain": 50, "oscillation": 40}
"""The rows that these tests remember. Stored thresholds hold only for these."""
RARITY = {"ramp": 0.5, "gain": 2.5, "noise": 2.5, "offset": 2.0}
"""The free numbers that a kind counts as, beyond a step's. A loose kind fits much by luck, and a
gain that is mostly an offset is more often a step."""
SLIGHT = 1e-3
"""A variance that changes by less than this share moves a statistic by far less than its noise."""
