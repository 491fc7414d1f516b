//! Points on the Earth, coded as in TS 23.032.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use geographiclib_rs::{Geodesic, InverseGeodesic};
use serde::{Deserialize, Serialize};

const SIGN: u32 = 1 << 23;
pub(crate) const CODES: u32 = 1 << 24;

/// A point on WGS 84, exact to about two metres.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Position {
    latitude: u32,
    longitude: u32,
}

impl Position {
    /// From degrees north and east; nothing if they lie beyond ±90 and ±180.
    pub fn from_degrees(latitude: f64, longitude: f64) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then(|| Self {
            // Sign and magnitude for the latitude, but two's complement for the longitude.
            latitude: ((latitude.abs() * f64::from(SIGN) / 90.0) as u32).min(SIGN - 1)
                | if latitude < 0.0 { SIGN } else { 0 },
            longitude: (longitude * f64::from(CODES) / 360.0).floor().rem_euclid(f64::from(CODES)) as u32,
        })
    }

    /// From the two 24-bit codes; nothing if one is larger.
    pub fn from_codes(latitude: u32, longitude: u32) -> Option<Self> {
        (latitude < CODES && longitude < CODES).then_some(Self { latitude, longitude })
    }

    /// The 24-bit codes of the latitude and the longitude.
    pub fn codes(self) -> (u32, u32) {
        (self.latitude, self.longitude)
    }

    /// Whether this can be where someone is. A device that has no fix often sends 0/0, with either sign.
    pub fn is_fix(self) -> bool {
        !self.latitude.is_multiple_of(SIGN) || ![0, CODES - 1].contains(&self.longitude)
    }

    /// The length of the shortest path to another point, over the ellipsoid.
    pub fn metres_to(self, other: Self) -> f64 {
        static EARTH: LazyLock<Geodesic> = LazyLock::new(Geodesic::wgs84);
        EARTH.inverse(self.latitude(), self.longitude(), other.latitude(), other.longitude())
    }

    /// Degrees north, at the middle of the range that the code stands for.
    pub fn latitude(self) -> f64 {
        let magnitude = (f64::from(self.latitude % SIGN) + 0.5) * 90.0 / f64::from(SIGN);
        if self.latitude < SIGN { magnitude } else { -magnitude }
    }

    /// Degrees east, at the middle of the range that the code stands for.
    pub fn longitude(self) -> f64 {
        let east = (f64::from(self.longitude) + 0.5) * 360.0 / f64::from(CODES);
        if east < 180.0 { east } else { east - 360.0 }
    }
}

/// `LATITUDE,LONGITUDE` in degrees.
impl FromStr for Position {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let degrees = |text: &str| text.trim().parse::<f64>().ok();
        let (latitude, longitude) = text
            .split_once(',')
            .and_then(|(latitude, longitude)| degrees(latitude).zip(degrees(longitude)))
            .ok_or("expected LATITUDE,LONGITUDE in degrees, such as 48.8584,2.2945")?;
        Self::from_degrees(latitude, longitude).ok_or("the latitude lies within ±90 and the longitude within ±180")
    }
}

impl fmt::Display for Position {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:.4},{:.4}", self.latitude(), self.longitude())
    }
}

/// Where someone was, and when.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fix {
    /// Where.
    pub position: Position,
    /// When, in microseconds of Unix time. Of two fixes, the later counts.
    pub at: i64,
}
