-- The first rows by key. An index gives them at once, while a sort below the last joins handles 230,000 rows.
create table cat(id int primary key, parent_id int, name text);
insert into cat select g, nullif(g/8,0), 'cat'||g from generate_series(1,300) g;
select setseed(0.51);
create table item(id int primary key, cat_id int, seller_id int, price numeric, brand int, active bool, title text);
insert into item select g,c,1+(power(random(),3)*1999)::int, round((c*random()*3)::numeric,2), c*3+(random()*2)::int, g>3000 or random()<.1, md5(g::text) from (select g,1+(power(random(),2)*299)::int c from generate_series(1,20000) g) s;
create index on item(cat_id);
create index on item(seller_id);
select setseed(0.71);
create table lines(id int primary key, order_id int, item_id int, qty int, day date);
insert into lines select g,o,1+(power(random(),4)*19999)::int,1+(power(random(),5)*20)::int,date '2022-01-01'+o/200 from (select g,least(200000,1+(g*0.5+random()*3)::int) o from generate_series(1,400000) g) s;
create index on lines(order_id);
create index on lines(item_id);
vacuum analyze;
-- query
select t6.id from lines t0
 join item t1 on t1.id=t0.item_id
 join (select item_id,count(*) n from lines t2  group by 1) t2 on t2.item_id=t1.id and t2.n>4
 join cat t3 on t3.id=t1.cat_id
 left join item t4 on t4.id=t0.item_id
 join lines t6 on t6.item_id=t4.id
 where (not t1.active)
 order by 1  limit 500;
