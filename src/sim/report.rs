//! The figures that an experiment produces.

/// What an [`Experiment`](super::Experiment) measured.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub(super) figures: Vec<(String, f64)>,
    pub(super) curve: Vec<f64>,
}

impl Report {
    /// Each figure with its name. Names that hold `_s` are seconds, and infinity means never.
    pub fn figures(&self) -> impl Iterator<Item = (&str, f64)> {
        self.figures.iter().map(|(name, value)| (name.as_str(), *value))
    }

    /// The figure with this name.
    pub fn figure(&self, name: &str) -> Option<f64> {
        self.figures().find(|(figure, _)| *figure == name).map(|(_, value)| value)
    }

    /// For [`Scenario::Spread`](super::Scenario::Spread), the median seconds until 0 %, 1 %, ...
    /// 100 % of the nodes knew. Otherwise empty.
    pub fn curve(&self) -> &[f64] {
        &self.curve
    }
}
