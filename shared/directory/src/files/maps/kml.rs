//! KML (OGC 12-007r2). Each Placemark becomes a GeoJSON feature, whose properties are its name and its ExtendedData.

use serde_json::{Map, Value, json};
use tocsin_mcptt::xml::Element;

use crate::files::{DirectoryFile, ReadOptions};

pub fn is_kml(root: &Element) -> bool {
    ["kml", "Document", "Folder", "Placemark"].contains(&root.name.as_str())
}

pub fn read(file: &mut DirectoryFile, root: &Element, options: &ReadOptions) -> Result<(), String> {
    let placemarks = if root.name == "Placemark" { vec![root] } else { root.descendants("Placemark") };
    let link = "its NetworkLink is not followed; export the map with its data";
    match (placemarks.is_empty(), root.descendants("NetworkLink").is_empty()) {
        (true, true) => return Err("it has no Placemark".into()),
        (true, false) => return Err(link.into()),
        (false, has_no_link) => file.notes.extend((!has_no_link).then(|| link.into())),
    }
    let features = Vec::from_iter(placemarks.into_iter().map(feature));
    let placed = (1..).zip(&features).map(|(number, feature)| (format!("Placemark {number}"), feature));
    super::take_features(file, &Vec::from_iter(placed), options)
}

fn feature(placemark: &Element) -> Value {
    let mut properties = Map::new();
    for data in ["Data", "SimpleData"].into_iter().flat_map(|name| placemark.descendants(name)) {
        let value = &data.child("value").unwrap_or(data).text;
        properties.extend(data.attribute("name").map(|name| (name.to_owned(), json!(value))));
    }
    if let Some(name) = placemark.child("name").filter(|name| !name.text.is_empty()) {
        properties.retain(|key, _| !key.eq_ignore_ascii_case("name"));
        properties.insert("name".into(), json!(name.text));
    }
    json!({"properties": properties, "geometry": collection(placemark)})
}

fn collection(parent: &Element) -> Value {
    json!({"type": "GeometryCollection", "geometries": Vec::from_iter(parent.children.iter().filter_map(geometry))})
}

fn geometry(element: &Element) -> Option<Value> {
    let (kind, coordinates) = match element.name.as_str() {
        "MultiGeometry" => return Some(collection(element)),
        "Point" => ("MultiPoint", corners(element)),
        "LineString" => ("LineString", corners(element)),
        "LinearRing" => ("Polygon", json!([corners(element)])),
        "Polygon" => {
            let boundaries = element.all("outerBoundaryIs").chain(element.all("innerBoundaryIs"));
            ("Polygon", boundaries.flat_map(|boundary| boundary.all("LinearRing")).map(corners).collect())
        }
        _ => return None,
    };
    Some(json!({"type": kind, "coordinates": coordinates}))
}

/// Blanks separate the corners, and some tools put them beside the commas too. What is no corner stays a text, to be refused.
fn corners(element: &Element) -> Value {
    let text = element.child("coordinates").map_or("", |it| &it.text);
    let text = Vec::from_iter(text.split(',').map(str::trim)).join(",");
    let corner = |corner: &str| match corner.split(',').map(str::parse).collect::<Result<Vec<f64>, _>>() {
        Ok(numbers) if (2..=3).contains(&numbers.len()) => json!(numbers),
        _ => json!(corner),
    };
    text.split_whitespace().map(corner).collect()
}
