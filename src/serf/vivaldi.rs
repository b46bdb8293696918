//! Vivaldi coordinates: each node has a point, and the distance between two estimates their round
//! trip. The constants and the encoding are Serf's, so that both kinds of node share one space.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::codec::DecodeError;
use super::message::Body;
use crate::Bytes;

const DIMENSIONS: usize = 8;
const MAX_ERROR: f64 = 1.5;
/// How strongly one sample changes the error estimate, and the position.
const ERROR_GAIN: f64 = 0.25;
const MOVE_GAIN: f64 = 0.25;
const MIN_HEIGHT: f64 = 10e-6;
/// Pulls the points towards the origin, so that they do not drift off together.
const GRAVITY: f64 = 150.0;
const EPSILON: f64 = 1e-6;
/// The window sizes of the adjustment's average, and of each peer's median round trip.
const ADJUSTMENT_SAMPLES: usize = 20;
const MEDIAN_SAMPLES: usize = 3;
const MAX_ROUND_TRIP: Duration = Duration::from_secs(10);
/// The bound on a coordinate's values. A larger one is bogus, and would displace this node's point.
const MAX_SECONDS: f64 = 1000.0;

/// All numbers but the error are in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Coordinate {
    adjustment: f64,
    error: f64,
    /// The latency of this node's access link, which is part of its distance to every other node.
    height: f64,
    vec: [f64; DIMENSIONS],
}

impl Body for Coordinate {
    const KIND: u8 = 1;
}

/// A coordinate in about a quarter of Serf's bytes: its numbers in order, as whole microseconds. The
/// error, which has no unit, is in ten-thousandths.
#[derive(Debug, Serialize, Deserialize)]
struct ShortCoordinate(i32, u16, i32, [i32; DIMENSIONS]);

impl Body for ShortCoordinate {
    const KIND: u8 = 2;
}

impl Default for Coordinate {
    fn default() -> Coordinate {
        Coordinate { adjustment: 0.0, error: MAX_ERROR, height: MIN_HEIGHT, vec: [0.0; DIMENSIONS] }
    }
}

fn length(vector: [f64; DIMENSIONS]) -> f64 {
    vector.iter().map(|part| part * part).sum::<f64>().sqrt()
}

impl Coordinate {
    /// The first extension version whose nodes read [`encode_short`](Self::encode_short).
    pub(super) const FIRST_WITH_SHORT_FORM: u8 = 3;

    pub(super) fn encode_short(&self) -> Bytes {
        let micros = |seconds: f64| (seconds * 1e6).round() as i32;
        let error = (self.error * 1e4).round() as u16;
        ShortCoordinate(micros(self.adjustment), error, micros(self.height), self.vec.map(micros))
            .encode()
    }

    /// Reads either form.
    pub(super) fn decode_any(bytes: &[u8]) -> Result<Coordinate, DecodeError> {
        if bytes.first() != Some(&ShortCoordinate::KIND) {
            return Coordinate::decode(bytes);
        }
        let ShortCoordinate(adjustment, error, height, vec) = ShortCoordinate::decode(bytes)?;
        let seconds = |micros: i32| f64::from(micros) / 1e6;
        Ok(Coordinate {
            adjustment: seconds(adjustment),
            error: f64::from(error) / 1e4,
            height: seconds(height),
            vec: vec.map(seconds),
        })
    }

    fn is_plausible(&self) -> bool {
        let mut numbers = self.vec.iter().chain([&self.adjustment, &self.error, &self.height]);
        numbers.all(|number| number.abs() <= MAX_SECONDS) && self.error >= 0.0 && self.height >= 0.0
    }

    fn offset_from(&self, other: &Coordinate) -> [f64; DIMENSIONS] {
        std::array::from_fn(|axis| self.vec[axis] - other.vec[axis])
    }

    fn raw_distance(&self, other: &Coordinate) -> f64 {
        length(self.offset_from(other)) + self.height + other.height
    }

    fn distance(&self, other: &Coordinate) -> f64 {
        let raw: f64 = self.raw_distance(other);
        let adjusted: f64 = raw + self.adjustment + other.adjustment;
        if adjusted > 0.0 { adjusted } else { raw }
    }

    /// Moves `force` seconds away from `other`. `random` gives numbers between -0.5 and 0.5.
    fn apply_force(&mut self, force: f64, other: &Coordinate, random: &mut impl FnMut() -> f64) {
        let mut direction: [f64; DIMENSIONS] = self.offset_from(other);
        let apart: f64 = length(direction);
        if apart > EPSILON {
            self.height =
                MIN_HEIGHT.max(self.height + (self.height + other.height) * force / apart);
        } else {
            direction = std::array::from_fn(|_| random());
        }
        let scale: f64 = force / length(direction).max(EPSILON);
        self.vec.iter_mut().zip(direction).for_each(|(part, step)| *part += step * scale);
    }
}

/// This node's coordinate, and those of the members that it has probed.
#[derive(Debug, Default)]
pub(super) struct Vivaldi {
    own: Coordinate,
    /// Measured round trip minus raw distance, for each of the latest samples.
    residuals: VecDeque<f64>,
    peers: BTreeMap<String, KnownPeer>,
}

#[derive(Debug, Default)]
struct KnownPeer {
    coordinate: Coordinate,
    round_trips: VecDeque<f64>,
}

fn push_bounded(samples: &mut VecDeque<f64>, sample: f64, most: usize) {
    samples.push_front(sample);
    samples.truncate(most);
}

impl Vivaldi {
    pub(super) fn own(&self) -> &Coordinate {
        &self.own
    }

    /// Moves this node's point to fit a measured round trip. Returns false for a bogus sample.
    pub(super) fn observe(
        &mut self,
        name: &str,
        theirs: Coordinate,
        round_trip: Duration,
        mut random: impl FnMut() -> f64,
    ) -> bool {
        if !theirs.is_plausible() || round_trip > MAX_ROUND_TRIP {
            return false;
        }
        let peer: &mut KnownPeer = self.peers.entry(name.to_owned()).or_default();
        peer.coordinate = theirs;
        push_bounded(&mut peer.round_trips, round_trip.as_secs_f64(), MEDIAN_SAMPLES);
        let mut sorted: Vec<f64> = peer.round_trips.iter().copied().collect();
        sorted.sort_by(f64::total_cmp);
        let (measured, own): (f64, &mut Coordinate) =
            (sorted[sorted.len() / 2].max(EPSILON), &mut self.own);

        let predicted: f64 = own.distance(&theirs);
        let weight: f64 = own.error / EPSILON.max(own.error + theirs.error);
        let (sample_error, gain) = ((predicted - measured).abs() / measured, ERROR_GAIN * weight);
        own.error = MAX_ERROR.min(gain * sample_error + (1.0 - gain) * own.error);
        own.apply_force(MOVE_GAIN * weight * (measured - predicted), &theirs, &mut random);

        push_bounded(&mut self.residuals, measured - own.raw_distance(&theirs), ADJUSTMENT_SAMPLES);
        own.adjustment = self.residuals.iter().sum::<f64>() / (2 * ADJUSTMENT_SAMPLES) as f64;

        let origin = Coordinate::default();
        own.apply_force(-(origin.distance(own) / GRAVITY).powi(2), &origin, &mut random);
        if !own.is_plausible() {
            (self.own, self.residuals) = Default::default();
        }
        true
    }

    pub(super) fn forget(&mut self, name: &str) {
        self.peers.remove(name);
    }

    /// The estimate between two members, with `None` for this node.
    pub(super) fn round_trip(&self, ends: [Option<&str>; 2]) -> Option<Duration> {
        let [a, b] = ends.map(|name| match name {
            None => Some(&self.own),
            Some(name) => self.peers.get(name).map(|peer| &peer.coordinate),
        });
        let distance: f64 = a?.distance(b?);
        Some(if ends[0] == ends[1] { Duration::ZERO } else { Duration::from_secs_f64(distance) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_coordinate_has_serfs_bytes() {
        assert_eq!(
            Coordinate::default().encode(),
            &include_bytes!("../../fuzz/seeds/serf/coordinate")[..]
        );
    }

    #[test]
    fn the_short_form_keeps_its_bytes() {
        let vec = [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.25, -0.0003];
        let coordinate = Coordinate { adjustment: -1e-6, error: 0.5, height: 1e-5, vec };
        let bytes = b"\x02\x94\xff\xcd\x13\x88\x0a\x98\0\0\0\0\0\0\xce\0\x03\xd0\x90\xd1\xfe\xd4";
        assert_eq!(coordinate.encode_short(), &bytes[..]);
        for bytes in [coordinate.encode_short(), coordinate.encode()] {
            assert_eq!(Coordinate::decode_any(&bytes).unwrap(), coordinate);
        }
    }

    #[test]
    fn an_absurd_coordinate_changes_nothing() {
        let mut vivaldi = Vivaldi::default();
        for height in [f64::NAN, f64::INFINITY, 1e300, -1.0] {
            let theirs = Coordinate { height, ..Coordinate::default() };
            assert!(!vivaldi.observe("a", theirs, Duration::from_millis(1), || 0.1));
        }
        assert_eq!(
            (vivaldi.own, vivaldi.round_trip([None, Some("a")])),
            (Coordinate::default(), None)
        );
    }
}
