//! What the trials of some contenders gave.

use crate::report::{Estimate, Series};

pub struct Repetition<T> {
    pub outcome: T,
    /// The host took a core away for a good part of it.
    pub is_disturbed: bool,
}

pub struct Outcomes<C, T>(pub Vec<(C, Vec<Repetition<T>>)>);

impl<C: PartialEq + Copy, T> Outcomes<C, T> {
    /// The contenders that were chosen, measured or not.
    pub fn contenders(&self) -> impl Iterator<Item = C> {
        self.0.iter().map(|(contender, _)| *contender)
    }

    fn repetitions(&self, contender: C) -> impl Iterator<Item = &Repetition<T>> {
        self.0.iter().filter(move |(other, _)| *other == contender).flat_map(|(_, repetitions)| repetitions)
    }

    pub fn of(&self, contender: C) -> impl Iterator<Item = &T> {
        self.repetitions(contender).map(|repetition| &repetition.outcome)
    }

    pub fn series(&self, contender: C, figure: impl Fn(&T) -> f64) -> Series {
        let disturbed = self.repetitions(contender).filter(|repetition| repetition.is_disturbed).count();
        self.of(contender).map(figure).collect::<Series>().with_disturbed(disturbed)
    }
}

impl<C: PartialEq + Copy> Outcomes<C, f64> {
    pub fn figures(&self, contender: C) -> Series {
        self.series(contender, |figure| *figure)
    }

    pub fn median(&self, contender: C) -> Option<Estimate> {
        self.figures(contender).median()
    }
}
