//! Which way round the globe a ring's edges go.
//!
//! By RFC 7946 (3.1.1, 3.1.9) an edge from 170 to -170 runs across the whole map, and a polygon on the antimeridian is cut
//! there. But many tools do not cut it, and mean the short way. So the ring's shape decides, and the operator is told of any doubt.

use crate::Ring;

pub const MAX_LONGITUDE: f64 = 540.0;
/// A ring around a pole stays beyond this latitude.
const POLAR: f64 = 50.0;

const ACROSS_THE_MAP: &str = "a ring is taken to span the map, and not to cross the antimeridian";
const THE_SHORT_WAY: &str =
    "a ring is taken to cross the antimeridian; if it spans the map, give its long edges a corner in the middle";

pub fn read(mut corners: Ring, is_hole: bool, notes: &mut Vec<String>) -> Result<Ring, String> {
    if corners.first() != corners.last() {
        corners.push(corners[0]);
    }
    if corners.len() < 4 {
        return Err("a ring has fewer than three corners".into());
    }
    if let Some(cap) = closed_over_pole(&corners) {
        notes.push("a ring goes round a pole, which is taken to be inside it".into());
        return Ok(cap);
    }
    let short = the_short_way(&corners);
    if short == corners {
        return Ok(corners);
    }
    let closes =
        (short[0][0] - short[short.len() - 1][0]).abs() < 1.0 && short.iter().all(|[x, _]| x.abs() <= MAX_LONGITUDE);
    let [width, height] = [0, 1].map(|axis| extent(&short, axis));
    // An outline runs anticlockwise and a hole clockwise (3.1.6), though not in every file.
    let (is_wound_right, is_large) = ((area(&short) > 0.0) != is_hole, width > 60.0 || height > 40.0);
    let is_sliver = height > 20.0 && height > 10.0 * width;
    if closes && !is_sliver && (is_wound_right || !is_large) {
        notes.extend((!is_wound_right || is_large).then(|| THE_SHORT_WAY.into()));
        return Ok(short);
    }
    if area(&corners).abs() < 1e-9 {
        return Err("a ring goes round the globe and encloses nothing; close it along a pole".into());
    }
    notes.push(ACROSS_THE_MAP.into());
    Ok(with_short_edges(&corners))
}

/// With longitudes within ±180, unless it would then be read in another way.
pub fn written(ring: &Ring, is_hole: bool) -> Ring {
    let wrap = |&[x, y]: &[f64; 2]| [if x.abs() > 180.0 { (x + 180.0).rem_euclid(360.0) - 180.0 } else { x }, y];
    let wrapped: Ring = ring.iter().map(wrap).collect();
    let is_same = |again: Ring| again.len() == ring.len() && (extent(&again, 0) - extent(ring, 0)).abs() < 1e-6;
    if wrapped == *ring || read(wrapped.clone(), is_hole, &mut Vec::new()).is_ok_and(is_same) {
        wrapped
    } else {
        ring.clone()
    }
}

/// The longitudes run on beyond ±180. An edge from one side of the map to the other stays as it is.
fn the_short_way(corners: &Ring) -> Ring {
    let (mut previous, mut shift) = (corners[0][0], 0.0);
    let shifted = |&[x, y]: &[f64; 2]| {
        let step = x - std::mem::replace(&mut previous, x);
        if step.abs() > 180.0 && step.abs() < 360.0 {
            shift -= 360.0 * step.signum();
        }
        [x + shift, y]
    };
    corners.iter().map(shifted).collect()
}

/// So that an export of it leaves no doubt.
fn with_short_edges(corners: &Ring) -> Ring {
    let halved = |&[[x1, y1], [x2, y2]]: &[[f64; 2]; 2]| {
        ((x2 - x1).abs() > 180.0).then(|| [(x1 + x2) / 2.0, (y1 + y2) / 2.0]).into_iter().chain([[x2, y2]])
    };
    corners.iter().copied().take(1).chain(corners.array_windows().flat_map(halved)).collect()
}

/// A coast such as Antarctica's passes the antimeridian once, and goes on in the same direction.
fn closed_over_pole(corners: &Ring) -> Option<Ring> {
    let pole = 90_f64.copysign(corners[0][1]);
    if corners.iter().any(|[x, y]| y * pole.signum() < POLAR || *y == pole || x.abs() > 180.001) {
        return None;
    }
    let steps = Vec::from_iter(corners.array_windows().map(|[from, to]| to[0] - from[0]));
    let [at] = Vec::from_iter((0..steps.len()).filter(|index| steps[*index].abs() > 180.0))[..] else { return None };
    if [at + steps.len() - 1, at + 1].iter().any(|beside| steps[beside % steps.len()] * steps[at] >= 0.0) {
        return None;
    }
    let (side, y) = (-180_f64.copysign(steps[at]), (corners[at][1] + corners[at + 1][1]) / 2.0);
    Some([&corners[..=at], &[[side, y], [side, pole], [-side, pole], [-side, y]], &corners[at + 1..]].concat())
}

fn extent(ring: &Ring, axis: usize) -> f64 {
    let values = || ring.iter().map(|corner| corner[axis]);
    values().fold(f64::MIN, f64::max) - values().fold(f64::MAX, f64::min)
}

/// In square degrees, and negative if it runs clockwise.
fn area(ring: &Ring) -> f64 {
    ring.array_windows().map(|[[x1, y1], [x2, y2]]| (x1 - x2) * (y1 + y2) / 2.0).sum()
}
