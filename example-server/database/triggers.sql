-- PostgreSQL sends a notification when its transaction commits, and never if it rolls back.

create function notify_airport(kind text, ident text, variadic regions text[]) returns void language sql as $$
  select pg_notify('changes', json_build_object('kind', kind, 'ident', ident, 'regions', regions)::text)
$$;

create function airport_changed() returns trigger language plpgsql as $$
begin
  if old.ident = new.ident then
    if old is distinct from new then
      perform notify_airport('UPDATED', new.ident, old.region_code, new.region_code);
    end if;
  else
    -- An update of the ident is both of these.
    if tg_op <> 'INSERT' then perform notify_airport('DELETED', old.ident, old.region_code); end if;
    if tg_op <> 'DELETE' then perform notify_airport('CREATED', new.ident, new.region_code); end if;
  end if;
  return null;
end $$;

create trigger changed after insert or update or delete on airports
  for each row execute function airport_changed();

-- Other changes are rare, so they drop the whole cache.
create function anything_changed() returns trigger language plpgsql as $$
begin
  perform pg_notify('changes', '{"kind": "ANYTHING"}');
  return null;
end $$;

-- For each row, because logical replication fires no other trigger for these writes. Equal notifications are merged.
create trigger changed after insert or update or delete on countries for each row execute function anything_changed();
create trigger changed after insert or update or delete on regions for each row execute function anything_changed();
create trigger truncated after truncate on countries execute function anything_changed();
create trigger truncated after truncate on regions execute function anything_changed();
create trigger truncated after truncate on airports execute function anything_changed();

-- Otherwise they do not fire under logical replication, or with session_replication_role = replica.
alter table countries enable always trigger changed, enable always trigger truncated;
alter table regions enable always trigger changed, enable always trigger truncated;
alter table airports enable always trigger changed, enable always trigger truncated;
