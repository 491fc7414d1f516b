//! A position in JSON.

use serde::{Deserialize, Serialize};
use tocsin_mcptt::Position;
use utoipa::ToSchema;

/// Degrees north and east, on WGS 84. Tocsin keeps them to about two metres.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Place {
    #[serde(alias = "lat")]
    #[schema(minimum = -90, maximum = 90)]
    latitude: f64,
    #[serde(alias = "lon", alias = "lng")]
    #[schema(minimum = -180, maximum = 180)]
    longitude: f64,
}

impl Place {
    /// The latitude and the longitude.
    pub fn degrees(self) -> [f64; 2] {
        [self.latitude, self.longitude]
    }
}

impl From<Position> for Place {
    fn from(position: Position) -> Self {
        let rounded = |degrees: f64| (degrees * 1e6).round() / 1e6;
        Self { latitude: rounded(position.latitude()), longitude: rounded(position.longitude()) }
    }
}

impl TryFrom<Place> for Position {
    type Error = &'static str;

    fn try_from(place: Place) -> Result<Self, Self::Error> {
        Self::from_degrees(place.latitude, place.longitude)
            .ok_or("the latitude lies within ±90 and the longitude within ±180")
    }
}
