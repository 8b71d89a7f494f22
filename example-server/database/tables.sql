create table countries (
  code text primary key,
  name text not null
);

create table regions (
  code text primary key,
  name text not null,
  country_code text not null references countries
);
create index on regions (country_code);

create table airports (
  ident text constraint ident_is_new primary key constraint ident_is_valid check (ident ~ '^[A-Za-z0-9-]{1,16}$'),
  name text not null constraint name_is_valid check (name ~ '\S' and length(name) <= 200),
  type text not null check (type in ('LARGE', 'MEDIUM', 'SMALL', 'CLOSED')),
  region_code text not null constraint region_exists references regions
);
create index on airports (region_code, ident);

-- One row, which tells this copy of the data from every other.
create table dataset as select gen_random_uuid()::text as id;
