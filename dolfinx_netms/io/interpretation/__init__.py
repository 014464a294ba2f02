"""The one pipeline that gives named arrays a meaning: units, geometry, roles and laws."""
